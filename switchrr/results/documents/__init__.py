"""Tables and reports as text, HTML, LaTeX, Markdown, CSV and Word. It knows no statistics."""
