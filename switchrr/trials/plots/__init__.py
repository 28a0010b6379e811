"""The plots that only a trial has."""
