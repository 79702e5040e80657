"""A shop on django-oscar, driven through its own code.

This package runs in a process and a Python environment of its own, which has only the packages of
its requirements.txt. So it imports nothing from the rest of bench/ or from tests/.
"""
