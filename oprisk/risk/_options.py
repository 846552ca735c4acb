"""Options, each a control or an offer of insurance at a yearly cost, ranked by what they save beyond that cost."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from oprisk import _checks, _files, _limits, _text
from oprisk._checks import Floats
from oprisk._files import json_fields
from oprisk._table import Blocks, Table
from oprisk.errors import InputError, OpriskWarning
from oprisk.insurance import Cover, Policy, given_policies
from oprisk.model import Model
from oprisk.risk._analysis import Analysis, RunContext, case_effort
from oprisk.risk._differences import CapitalChange
from oprisk.risk._experiment import Case, CaseLosses, Experiment
from oprisk.risk._figures import Interval
from oprisk.risk._result import NamedResults
from oprisk.risk._sampling import SampleDesign
from oprisk.risk._setting import Setting
from oprisk.risk._slips import of_terms
from oprisk.risk._stress import STRESS_KEYS, StressedCase, stress_keywords
from oprisk.risk._warnings import of_cover

_COST_OF_CAPITAL = 0.1
_MOST = 100  # options
# The trajectories of each option that are kept, from which `_best_set` guesses what several save.
SCREENED = 2**14


class OptionValue(NamedTuple):
    """What an option, or a set of them, costs and saves. `OptionRanking` describes the fields."""

    cost: float
    expected_loss_saved: float
    expected_loss_saved_interval: Interval
    capital_saved: float
    capital_saved_interval: Interval
    net_benefit: float
    net_benefit_interval: Interval

    @property
    def cells(self) -> list[Any]:
        """Its row of a table for people, under `HEADER`."""
        capital = CapitalChange(self.capital_saved, self.capital_saved_interval).cell
        return [self.cost, self.expected_loss_saved, capital, self.net_benefit, self.net_benefit_interval]


HEADER = ("Cost a year", "Expected loss saved", "Capital saved", "Net benefit a year", "95% interval")


class Offer(NamedTuple):
    """One option: its cost, its keywords of a stress, its policies, and the names of those that they replace."""

    name: str
    note: str
    cost: float
    stress: Mapping[str, Any]
    policies: Sequence[Policy]
    replaces: Sequence[str]

    @classmethod
    def of(cls, entry: Mapping[str, Any], held: Sequence[Policy]) -> Self:
        policies, stress = given_policies(entry.get("insurance")), stress_keywords(entry)
        replaces = _checks.one_or_more(entry.get("replaces", []))
        for name in replaces:
            _checks.name_index("replaces", "policy", name, [policy.name for policy in held if policy.name])
        if not (policies or replaces or stress.keys() - {"unit"}):
            raise InputError("it changes nothing. Give insurance, or a key of a stress, such as frequency.")
        premiums = math.fsum(policy.premium for policy in policies)
        ended = math.fsum(policy.premium for policy in held if policy.name in replaces)
        if "cost" not in entry and not (premiums or ended):
            raise InputError(
                'it has no cost. Give that of a year, as cost = "200k", or its policy\'s premium.'
            )
        cost = _checks.amount("cost", entry.get("cost", premiums - ended))
        if cost < min(premiums - ended, 0.0):
            raise InputError(
                f"cost is {_text.amount(cost)}. Give what it costs a year, as an amount of 0 or more."
            )
        if cost < premiums - ended:
            raise InputError(
                f"cost is {_text.amount(cost)}, and the premiums rise by {_text.amount(premiums - ended)}. Give the "
                "whole cost, with those; or leave it out."
            )
        return cls(entry["name"], entry.get("note", ""), cost, stress, policies, replaces)


class Choice(NamedTuple):
    """Some options taken together: their names, their cost, and the case and the insurance that they lead to."""

    names: tuple[str, ...]
    cost: float
    case: StressedCase
    cover: Cover

    @classmethod
    def of(cls, offers: Sequence[Offer], setting: Setting, relief_cap: float | None) -> Self:
        case = StressedCase.of(setting, [offer.stress for offer in offers])
        words = [f'the policy "{name}" ends' for offer in offers for name in offer.replaces]
        words += [f"insurance of {policy}" for offer in offers for policy in offer.policies]
        names, cost = tuple(offer.name for offer in offers), math.fsum(offer.cost for offer in offers)
        return cls(
            names, cost, case._replace(words=(*case.words, *words)), cover_with(offers, setting, relief_cap)
        )

    def simulated(self, experiment: Experiment) -> CaseLosses:
        start = self.case.starting(experiment.setting)
        return experiment.losses(
            Case(self.case.model, start.past, self.cover), False, self.case.failures, start.struck
        )

    def value(
        self, losses: CaseLosses, base: CaseLosses, per_year: float, cost_of_capital: float
    ) -> OptionValue:
        """Return what it saves against the `base` case. `per_year` is the number of horizons in a year."""
        rise, (*_, after) = losses.less(base)
        saved, capital = 0.0 - per_year * after.expected_loss, 0.0 - rise.amount
        of_saved = [0.0 - per_year * end for end in after.expected_loss_interval[::-1]]
        of_capital = [0.0 - end for end in rise.interval[::-1]]
        # The two errors mostly go together, so their ends are added.
        low, net, high = (
            loss + cost_of_capital * held - self.cost
            for loss, held in ((of_saved[0], of_capital[0]), (saved, capital), (of_saved[1], of_capital[1]))
        )
        return OptionValue(
            self.cost,
            saved,
            (of_saved[0], of_saved[1]),
            capital,
            (of_capital[0], of_capital[1]),
            net,
            (low, high),
        )

    def stored(self, base: Mapping[str, Any]) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "cost": self.cost,
            "case": self.case.stored(base),
            **self.cover.keywords(),
        }

    @classmethod
    def loaded(cls, document: Any, setting: Setting) -> Self:
        with _files.reading("an option"):
            _files.known_keys("it", document, ("names", "cost", "case", "insurance", "relief_cap"))
            names = tuple(
                _checks.text("A name", name) for name in (document["names"][0], *document["names"][1:])
            )
            cover = Cover.checked(document.get("insurance"), document.get("relief_cap"), setting.model)
            return cls(
                names,
                _checks.real("cost", document["cost"]),
                StressedCase.loaded(document["case"], setting),
                cover,
            )


def cover_with(offers: Sequence[Offer], setting: Setting, relief_cap: float | None) -> Cover:
    """Return the bank's insurance with the policies of some options."""
    ended = [name for offer in offers for name in offer.replaces]
    _checks.distinct("policy that is replaced", ended)
    if not (ended or any(offer.policies for offer in offers)):
        return setting.cover
    policies = [policy for policy in setting.cover.policies if policy.name not in ended]
    policies += [policy for offer in offers for policy in offer.policies]
    return Cover.checked(policies, relief_cap if policies else None, setting.model, setting.history)


@dataclass(frozen=True, eq=False, repr=False)
class OptionRanking(NamedResults[OptionValue]):
    """The options of a run: `Run.options`. It is a read-only mapping from each name to its figures, best first.

    Those are its yearly `cost`; the `expected_loss_saved` in a year and the `capital_saved`, both after insurance; and
    its `net_benefit`, which is the first saving, plus the cost of capital times the second, less the cost. Each but the
    cost has a 95% interval for the error of the simulation, such as `capital_saved_interval`. Each option is taken
    alone, so the savings do not add up: `Run.best_set` has those of several together.

    Attributes
    ----------
    cost_of_capital : float
        What holding one unit of capital costs a year.
    changes : dict of str to tuple of str
        What each option does, in words.
    notes : dict of str to str
        The note of each option that has one.
    warnings : tuple of OpriskWarning
        Reasons to distrust the figures, each with its remedy.
    """

    cost_of_capital: float
    changes: dict[str, tuple[str, ...]]
    notes: dict[str, str]
    warnings: tuple[OpriskWarning, ...]
    _designs: tuple[SampleDesign, ...]
    _stored: Sequence[Mapping[str, Any]]
    # By option, whether after insurance, and process: the ratio of the first trajectories' losses to the base case's.
    _ratios: dict[str, dict[tuple[bool, int], Floats]]

    def _figures(self) -> dict[str, Any]:
        return {
            name: json_fields(own._asdict()) | {"changes": list(self.changes[name])}
            for name, own in self.items()
        }

    def _table(self) -> Table:
        return Table.of(
            {"option": name, **own._asdict(), "cost_of_capital": self.cost_of_capital}
            for name, own in self.items()
        )

    def _for_people(self) -> Table:
        return Table(["Option", *HEADER], [[name, *own.cells] for name, own in self.items()], signed=[4, 5])

    def _summary(self) -> Blocks:
        rate = _text.percent(self.cost_of_capital)
        yield f"Options, each alone and on the same random numbers, at a cost of capital of {rate} a year"
        yield self._for_people()
        yield "\n".join(_text.wrapped(f"{name}: {'; '.join(self.changes[name])}.") for name in self)


def offers_of(keywords: Mapping[str, Any], setting: Setting) -> list[Offer]:
    offers = []
    for entry in _limits.at_most("options", OptionsAnalysis.named_entries(keywords), _MOST):
        with _checks.within(f'The option "{entry["name"]}"'):
            offers.append(Offer.of(entry, setting.cover.policies))
    return offers


def horizons_a_year(setting: Setting) -> float:
    if not setting.model._year:
        raise InputError(
            "An option's cost is for a year, and the model does not say how long a step is. Give it a step."
        )
    return setting.model._year / setting.steps


def _ratios(losses: CaseLosses, base: CaseLosses) -> dict[tuple[bool, int], Floats]:
    found = {}
    for net, new, old in zip((False, True), losses.tables, base.tables, strict=True):
        for i, (after, before) in enumerate(zip(new[:-1], old[:-1], strict=True)):
            if not np.array_equal(after := after[:SCREENED], before := before[:SCREENED]):
                found[net, i] = np.divide(after, before, out=np.ones(len(after)), where=before > 0)
    return found


@dataclass(frozen=True, kw_only=True)
class OptionsAnalysis(Analysis):
    """Each of `choices` is one option, or its stored form. The sampling also serves the model with `all_controls`."""

    name, title, in_study = "options", "Options", "option"
    keys = ("name", "cost", *STRESS_KEYS, "insurance", "replaces", "note")
    choices: Sequence[Any]
    notes: Mapping[str, str]
    cost_of_capital: float
    all_controls: Model | None = None

    @classmethod
    def asked(cls, keywords: Mapping[str, Any], setting: Setting, shared: RunContext) -> Self | None:
        offers, rate = offers_of(keywords, setting), keywords["cost_of_capital"]
        if not offers:
            if rate is not None or keywords["budget"] is not None:
                raise InputError(
                    "budget and cost_of_capital serve to judge options, and there is none. Add an [[option]]."
                )
            return None
        horizons_a_year(setting)
        choices = []
        for offer in offers:
            with _checks.within(f'The option "{offer.name}"'):
                choices.append(Choice.of([offer], setting, keywords["relief_cap"]))
        controls = [
            {key: x for key, x in own.stress.items() if key in ("frequency", "amounts", "unit")}
            for own in offers
        ]
        return cls.of(
            keywords,
            setting,
            choices=choices,
            notes={offer.name: offer.note for offer in offers if offer.note},
            cost_of_capital=_checks.share("cost_of_capital", _COST_OF_CAPITAL if rate is None else rate),
            all_controls=StressedCase.of(setting, controls).model,
        )

    def effort(self, model: Model) -> float:
        return 2 * len(self.choices) * case_effort(model)

    def run(self, shared: RunContext) -> OptionRanking:
        setting, rate = self.setting(shared), _checks.share("cost_of_capital", self.cost_of_capital)
        choices = [own if isinstance(own, Choice) else Choice.loaded(own, setting) for own in self.choices]
        tuned_for = [setting.model, self.all_controls or setting.model]
        experiment = Experiment.of_many_cases(
            setting, self.sampling, self.count(shared), tuned_for, passes=1 + len(choices), **shared.machines
        )
        base = experiment.losses(Case(setting.model, setting.past, setting.cover), keep=True)
        values, ratios = {}, {}
        for choice in choices:
            losses, name = choice.simulated(experiment), choice.names[0]
            values[name] = choice.value(losses, base, horizons_a_year(setting), rate)
            ratios[name] = _ratios(losses, base)
        of_covers: list[OpriskWarning] = []
        for choice in choices:
            of_covers += of_cover(choice.cover, setting.model)
            of_covers += of_terms(setting.model, choice.cover, setting.history, shared.capital.figure)
        document = setting.model.to_dict()
        return OptionRanking(
            dict(sorted(values.items(), key=lambda item: -item[1].net_benefit)),
            rate,
            {choice.names[0]: choice.case.words for choice in choices},
            dict(self.notes),
            tuple(dict.fromkeys([*experiment.warnings, *of_covers])),
            experiment.designs,
            [choice.stored(document) for choice in choices],
            ratios,
        )

    def repeating(self, result: OptionRanking) -> Self:
        return replace(super().repeating(result), choices=result._stored, all_controls=None)

    @classmethod
    def _stored_keys(cls) -> list[str]:
        return [key for key in super()._stored_keys() if key != "all_controls"]

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        own = cls(**cls._complete(document))
        return replace(own, choices=_limits.at_most("options", own.choices, _MOST), notes=dict(own.notes))
