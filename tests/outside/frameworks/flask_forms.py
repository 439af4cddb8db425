"""A Flask-WTF form, with Flask's default session cookie."""

from pathlib import Path

from flask import Flask, flash, redirect, render_template_string, request, session
from flask_wtf import CSRFProtect, FlaskForm
from wtforms import StringField

app = Flask(__name__)
app.secret_key = "only-for-this-test"
CSRFProtect(app)
DRIVER = Path(__file__).with_name("driver.js").read_text()
PAGE = """<!doctype html><p id=site>{{ request.headers["X-Wix-Instance-Id"] }}</p>
<p id=message>{{ get_flashed_messages() | join }}</p>
<ul id=notes>{% for note in session.notes %}<li>{{ note }}</li>{% endfor %}</ul>
<form method=post>{{ form.csrf_token }}{{ form.note }}<button>Save</button></form>
<script>{{ driver | safe }}</script>"""


class NoteForm(FlaskForm):
    note = StringField()


@app.route("/", methods=["GET", "POST"])
def dashboard():
    form = NoteForm()
    if form.validate_on_submit():
        session["notes"] = [*session.get("notes", []), form.note.data]
        flash("Saved.")
        return redirect(request.path)
    return render_template_string(PAGE, form=form, driver=DRIVER)
