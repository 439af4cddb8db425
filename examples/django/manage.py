#!/usr/bin/env python
"""Runs Django's commands, such as `migrate`."""

import os
import sys

from django.core.management import execute_from_command_line

os.environ.setdefault("DJANGO_SETTINGS_MODULE", "app.settings")
execute_from_command_line(sys.argv)
