"""Analyses of 2×2 tables: single, paired, stratified and pooled."""
