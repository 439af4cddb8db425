"""The gateway has verified the caller, and names the site in X-Wix-Instance-Id."""

from django import forms
from django.contrib import messages
from django.http import HttpRequest, HttpResponse, JsonResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST


class NoteForm(forms.Form):
    note = forms.CharField(max_length=200)


def dashboard(request: HttpRequest) -> HttpResponse:
    notes: list[str] = request.session.get("notes", [])
    form = NoteForm(request.POST or None)
    if form.is_valid():
        request.session["notes"] = [*notes, form.cleaned_data["note"]]
        messages.success(request, "Saved.")
        return redirect("/")
    site = request.headers["X-Wix-Instance-Id"]
    return render(request, "dashboard.html", {"site": site, "form": form, "notes": notes})


@require_POST
def clear(request: HttpRequest) -> HttpResponse:
    return JsonResponse({"cleared": len(request.session.pop("notes", []))})
