"""`hive up` and `hive down`: setting other machines up over ssh.

`rollout` orders the work. `ssh` reaches a host and starts `agent` there, which installs the files
that `release` chose. `steps` then runs in that installation, and looks after the key and services.
"""
