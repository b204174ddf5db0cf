"""The general form: any problem that meets the assumptions A1 to A3."""
