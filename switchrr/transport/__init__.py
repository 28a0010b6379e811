"""Carrying an effect to a population, or to a patient."""
