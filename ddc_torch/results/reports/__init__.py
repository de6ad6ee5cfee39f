"""A result as text, HTML, LaTeX and figures."""
