"""Currency codes and signs. Only known ones are passed over: "12 MIO" and "12 CR" are not 12."""

import re
import unicodedata

# ISO 4217, with the larger of the currencies that the euro replaced.
CODES = frozenset(
    """
    AED AFN ALL AMD ANG AOA ARS ATS AUD AWG AZN BAM BBD BDT BEF BGN BHD BIF BMD BND BOB BRL BSD BTN BWP
    BYN BZD CAD CDF CHF CLP CNH CNY COP CRC CUP CVE CZK DEM DJF DKK DOP DZD EGP ERN ESP ETB EUR FIM FJD
    FKP FRF GBP GEL GHS GIP GMD GNF GRD GTQ GYD HKD HNL HRK HTG HUF IDR IEP ILS INR IQD IRR ISK ITL JMD
    JOD JPY KES KGS KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU
    MUR MVR MWK MXN MYR MZN NAD NGN NIO NLG NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PTE PYG QAR RON RSD
    RUB RWF SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS
    UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XOF XPF YER ZAR ZMW ZWG
    """.split()  # noqa: SIM905
)
# Codes that are taken for one in lower case too, unlike "try", "pen" and "cup".
_NO_WORDS = re.compile(
    "EUR|EUROS?|USD|GBP|CHF|JPY|CNY|AUD|CAD|NZD|HKD|SGD|SEK|NOK|DKK|PLN|CZK|HUF|INR|BRL|ZAR"
)
_SIGNS = {
    "$": "USD CAD AUD NZD HKD SGD TWD MXN ARS CLP COP",
    "£": "GBP EGP",
    "¥": "JPY CNY",
    "kr": "DKK NOK SEK ISK",
    "rs": "INR PKR LKR NPR",
    "€": "EUR",
    "euro": "EUR",
    "euros": "EUR",
    "us$": "USD",
    "c$": "CAD",
    "ca$": "CAD",
    "a$": "AUD",
    "au$": "AUD",
    "nz$": "NZD",
    "hk$": "HKD",
    "s$": "SGD",
    "nt$": "TWD",
    "r$": "BRL",
    "₹": "INR",
    "₩": "KRW",
    "₽": "RUB",
    "руб": "RUB",  # noqa: RUF001
    "₺": "TRY",
    "tl": "TRY",
    "₪": "ILS",
    "₴": "UAH",
    "₦": "NGN",
    "฿": "THB",
    "zł": "PLN",
    "kč": "CZK",
    "ft": "HUF",
    "lei": "RON",
    "fr": "CHF",
    "sfr": "CHF",
    "r": "ZAR",
    "rp": "IDR",
    "rm": "MYR",
    "rmb": "CNY",
    "元": "CNY",
    "円": "JPY",
}


def meanings(mark: str) -> frozenset[str]:
    """The currencies that a code or sign can stand for; none if it is neither."""
    mark = mark.strip().rstrip(".")
    if mark.upper() in CODES:
        return frozenset([mark.upper()])
    if mark.casefold() in _SIGNS:
        return frozenset(_SIGNS[mark.casefold()].split())
    return frozenset([mark] if len(mark) == 1 and unicodedata.category(mark) == "Sc" else [])


def code_of(mark: str) -> str:
    """The ISO code, or the mark itself in capitals if it stands for several currencies or for none."""
    possible = meanings(mark)
    return min(possible) if len(possible) == 1 else " ".join(mark.split()).upper()


def named_in(title: str) -> frozenset[str]:
    """The currencies that a column's title can mean, as "Loss (EUR)" and "amount_usd" do."""
    for word in re.findall(r"[^\W\d_]*\$|[^\W\d_]+|\S", title):
        code = word not in ("ALL", "TOP") and (word in CODES or _NO_WORDS.fullmatch(word.upper()))
        if (code or not word.isalpha()) and meanings(word):
            return meanings(word)
    return frozenset()


def spelled(possible: frozenset[str]) -> str:
    """The code, or else the sign that these currencies share."""
    if len(possible) == 1:
        return min(possible)
    return next(sign for sign in _SIGNS if possible <= meanings(sign))
