"""The formats that logs come in: each is read into a ``LogTable``."""
