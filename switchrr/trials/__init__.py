"""What a trial found: its outcomes, subgroups and report, over the robust fit."""
