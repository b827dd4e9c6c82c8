"""Presentation of results: progress, the text summary, figures and the HTML report."""
