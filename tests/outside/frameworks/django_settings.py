"""The Django example, with the driver added to its pages and its database in the test's own folder."""

import os
from pathlib import Path

from app.settings import *
from app.settings import DATABASES, MIDDLEWARE

DATABASES["default"]["NAME"] = os.environ["DATABASE"]
MIDDLEWARE.insert(2, "django_settings.add_driver")
DRIVER = Path(__file__).with_name("driver.js").read_bytes()


def add_driver(get_response):
    def middleware(request):
        response = get_response(request)
        if response["Content-Type"].startswith("text/html"):
            response.content += b"<script>" + DRIVER + b"</script>"
            response["Content-Length"] = len(response.content)
        return response

    return middleware
