"""Nodes that run in the background as their user, and start again after a reboot.

`control` installs and removes them, with the system's own means from hive/system/service.py.
"""
