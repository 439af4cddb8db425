from django.urls import path

from . import views

urlpatterns = [path("", views.dashboard), path("clear/", views.clear)]
