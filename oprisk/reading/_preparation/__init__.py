"""From a ledger's entries to the losses that count."""
