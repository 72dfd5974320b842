"""The tables of a comparison, as Markdown, LaTeX and CSV."""
