"""Invoices and credit notes as PDFs."""
