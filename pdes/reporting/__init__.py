"""Reports: a result or a study as one HTML page, and its plots as Matplotlib figures.

An `of_` module turns one kind of result into a `Document`: sections of plain text, tables and
plots. Only `page` makes markup of that, so a user's text is escaped in one place, and the page
loads nothing and runs nothing.
"""
