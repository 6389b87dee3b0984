"""What an AnnData holds: samples, donors, conditions, counts, expression, embedding and labels."""
