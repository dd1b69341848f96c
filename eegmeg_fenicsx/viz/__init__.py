"""Figures and the HTML report. Every rank calls, and rank 0 draws."""
