"""The link form: functions of SINRs, bounded by branching on the interference levels."""
