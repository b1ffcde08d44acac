"""A Django REST framework API with SimpleJWT, whose refresh tokens rotate and are then blacklisted.

It reads JWT_SECRET, TOKEN_SECONDS and PORT from the environment. /refusals lists the bearer tokens that it refused.
"""

import os
import time
from datetime import timedelta

import django
from django.conf import settings

settings.configure(
    SECRET_KEY=os.environ["JWT_SECRET"],
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    INSTALLED_APPS=[
        "django.contrib.auth",
        "django.contrib.contenttypes",
        "rest_framework",
        "rest_framework_simplejwt.token_blacklist",
    ],
    MIDDLEWARE=[f"{__name__}.record_refusals", "django.middleware.common.CommonMiddleware"],
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],  # Cheap, for the tests.
    REST_FRAMEWORK={
        "DEFAULT_AUTHENTICATION_CLASSES": ["rest_framework_simplejwt.authentication.JWTAuthentication"],
        "DEFAULT_PERMISSION_CLASSES": ["rest_framework.permissions.IsAuthenticated"],
    },
    SIMPLE_JWT={
        "ACCESS_TOKEN_LIFETIME": timedelta(seconds=int(os.environ["TOKEN_SECONDS"])),
        "ROTATE_REFRESH_TOKENS": True,
        "BLACKLIST_AFTER_ROTATION": True,
        "TOKEN_OBTAIN_SERIALIZER": f"{__name__}.TokenWithRoleSerializer",
    },
)
django.setup()

# Models can be imported only once Django is set up.
from django.contrib.auth.models import Group, User
from django.core.management import call_command
from django.core.servers.basehttp import WSGIServer, run
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.shortcuts import get_object_or_404
from django.urls import path
from rest_framework.decorators import api_view, authentication_classes, permission_classes
from rest_framework.exceptions import PermissionDenied, ValidationError
from rest_framework.permissions import IsAdminUser
from rest_framework.response import Response
from rest_framework_simplejwt.authentication import JWTStatelessUserAuthentication
from rest_framework_simplejwt.serializers import TokenObtainPairSerializer
from rest_framework_simplejwt.token_blacklist.models import BlacklistedToken, OutstandingToken
from rest_framework_simplejwt.views import TokenBlacklistView, TokenObtainPairView, TokenRefreshView

refusals = []


def record_refusals(get_response):
    def middleware(request):
        response = get_response(request)
        if response.status_code in (401, 403) and "Authorization" in request.headers:
            token = request.headers["Authorization"].removeprefix("Bearer ")
            refusals.append({"token": token, "path": request.path, "status": response.status_code, "at": time.time()})
        return response

    return middleware


def role_of(user):
    return user.groups.get().name


def set_role(user, role):
    user.groups.set([Group.objects.get_or_create(name=role)[0]])


class TokenWithRoleSerializer(TokenObtainPairSerializer):
    @classmethod
    def get_token(cls, user):
        token = super().get_token(user)
        token["role"] = role_of(user)
        return token


@api_view(["GET"])
def me(request):
    return Response({"id": request.user.id, "username": request.user.username, "role": role_of(request.user)})


@api_view(["POST"])
def change_password(request):
    if not request.user.check_password(request.data["old_password"]):
        raise ValidationError({"old_password": "This is not your password."})
    request.user.set_password(request.data["new_password"])
    request.user.save()
    for token in OutstandingToken.objects.filter(user=request.user):
        BlacklistedToken.objects.get_or_create(token=token)
    return Response(status=204)


@api_view(["GET"])
@authentication_classes([JWTStatelessUserAuthentication])
def reports(request):
    if request.auth.get("role") != "admin":
        raise PermissionDenied
    return Response({"reports": []})


@api_view(["POST"])
@permission_classes([IsAdminUser])
def create_user(request):
    user = User.objects.create_user(request.data["username"], password=request.data["password"])
    set_role(user, request.data["role"])
    return Response({"id": user.id}, status=201)


@api_view(["PATCH"])
@permission_classes([IsAdminUser])
def update_user(request, username):
    user = get_object_or_404(User, username=username)
    if "role" in request.data:
        set_role(user, request.data["role"])
    if "disabled" in request.data:
        user.is_active = not request.data["disabled"]
        user.save()
    return Response({"id": user.id})


urlpatterns = [
    path("api/token/", TokenObtainPairView.as_view()),
    path("api/token/refresh/", TokenRefreshView.as_view()),
    path("api/token/blacklist/", TokenBlacklistView.as_view()),
    path("api/me/", me),
    path("api/password/", change_password),
    path("api/reports/", reports),
    path("api/users/", create_user),
    path("api/users/<username>/", update_user),
    path("refusals", lambda request: JsonResponse(refusals, safe=False)),
]


class Server(WSGIServer):
    """Takes one request at a time, as one Gunicorn worker does, so the others need room to wait."""

    request_queue_size = 128


if __name__ == "__main__":
    call_command("migrate", verbosity=0)
    set_role(User.objects.create_user("staff", password="staff-password", is_staff=True), "staff")
    run("127.0.0.1", int(os.environ["PORT"]), get_wsgi_application(), server_cls=Server)
