"""The gateway has verified the caller, and has put the site's access token in Authorization."""

import json
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from flask import Flask, request
from flask.typing import ResponseReturnValue

app = Flask(__name__)


@app.get("/")
def dashboard() -> ResponseReturnValue:
    instance = request.headers.get("X-Wix-Instance-Id")
    token = request.headers.get("Authorization")
    if not instance or not token:
        return {"error": "Open this app from the Wix dashboard."}, 401
    call = Request("https://www.wixapis.com/apps/v1/instance", headers={"Authorization": token})
    try:
        with urlopen(call, timeout=10) as reply:
            site = json.load(reply)["site"]["siteDisplayName"]
    except HTTPError as error:
        return {"error": f"Wix answered {error.code}."}, 502
    return {"instance": instance, "role": request.headers["X-Wixgate-Role"], "site": site}
