"""What a paper is written from: the macros, methods and tables of findings.tex, and the entries of findings.bib."""
