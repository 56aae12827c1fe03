"""Numbered invoices and credit notes: what an accountant is given, which never changes."""
