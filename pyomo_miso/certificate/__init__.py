"""Write a proof of a bound, and check one."""
