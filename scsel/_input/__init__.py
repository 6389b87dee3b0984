"""The input gate: everything that users pass is checked and converted here."""
