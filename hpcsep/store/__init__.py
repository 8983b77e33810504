"""The output folder: finding finished work, keeping records and checkpoints, and opening older formats.

A stamp, throughout this package, is a short digest of everything that a product depends on. It is written into the
product's file name, so a product of other data or settings is never taken for the current one.
"""
