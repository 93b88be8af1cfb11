"""One self-contained HTML page for a pricing committee.

To add a table, follow `sample_premiums`:

1. Make it a DataFrame, and pass that through `pieces.html`, which formats and escapes it. Actual
   against expected goes in outturn.py, the tariff in rating.py, and the rest in sections.py.
2. Give `sections.Section` a field for it, and fill that in `Section.of`. A table of each mixture,
   and not of each priced target, goes in `page.MixtureDetail`.
3. Show it in page.html, under its heading, as `{{ section.sample_premiums | safe }}`.
"""
