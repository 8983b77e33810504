"""The `reduce` stage, which turns raw files into Level 2.

Each unit (one scan of one feed) is first condensed and saved in a temporary file, called a part. When an observation
has all its parts, each feed's prior and leak are found, and its scans are finished one by one.
"""
