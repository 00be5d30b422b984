"""A fit's findings, and their sentences for the summary and the report."""
