"""`validate` tests any routes on the user's survey, and `estimate` builds some and takes one."""
