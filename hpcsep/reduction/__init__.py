"""The steps that take a unit, which is one scan of one feed, from raw power to cleaned frequency bands.

`unit` condenses the raw power, `solution` fits what an observation's scans share, and `scan` solves each unit and
merges the feeds. A bin is the part of an output band that lies in one sideband. `hpcsep.separation` explains y, the
blend and the leak.
"""
