"""An ordinary Flask app, with the same routes as express.js."""

import gzip
import hashlib

from flask import Flask, Response, jsonify, redirect, request, send_file
from flask.typing import ResponseReturnValue

app = Flask(__name__)
METHODS = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"]


@app.route("/echo", methods=METHODS)
@app.route("/echo/<path:_rest>", methods=METHODS)
def echo(_rest: str = "") -> Response:
    return jsonify(
        method=request.method,
        target=request.environ["RAW_URI"],
        host=request.host,
        cookie=request.headers.get("Cookie"),
        digest=hashlib.sha256(request.get_data()).hexdigest(),
    )


@app.get("/cookies")
def cookies() -> Response:
    response = Response("set")
    response.set_cookie("a", "1", expires=2e9)
    response.set_cookie("b", "2")
    return response


@app.get("/redirect")
def moved() -> ResponseReturnValue:
    return redirect("/echo")


@app.get("/empty")
def empty() -> Response:
    return Response(status=204)


@app.get("/file")
def file() -> Response:
    return send_file(__file__)


@app.get("/gzip")
def packed() -> Response:
    body = gzip.compress(b"packed", mtime=0)
    return Response(body, headers={"Content-Encoding": "gzip"})


@app.get("/events")
def events() -> Response:
    return Response(iter(["data: 1\n\n", "data: 2\n\n"]), mimetype="text/event-stream")
