"""The link form: functions of SINRs under linear rows. It is the fast and certified one."""
