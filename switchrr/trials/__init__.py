"""What a trial found: its outcomes, subgroups and report."""
