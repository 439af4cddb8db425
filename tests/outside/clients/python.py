"""Calls each URL with requests, httpx and urllib, and prints the replies: python.py TOKEN URL..."""

import ssl
import sys
from urllib.request import Request, urlopen

import httpx
import requests

headers = {"Authorization": sys.argv[1]}
for url in sys.argv[2:]:
    print(requests.get(url, headers=headers).text)
    print(httpx.get(url, headers=headers).text)
    context = ssl.create_default_context()
    if "wix" in url:
        # The default from Python 3.13 on.
        context.verify_flags |= ssl.VERIFY_X509_STRICT
    print(urlopen(Request(url, headers=headers), context=context).read().decode())
