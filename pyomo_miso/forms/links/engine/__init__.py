"""The engine of the link form: functions of SINRs under linear rows."""
