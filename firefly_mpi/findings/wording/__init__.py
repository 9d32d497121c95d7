"""Sentences, tables and warnings. They take finished records and judge nothing, so no two can disagree."""
