"""A FastAPI app with PyJWT and the OAuth2 password form. Its refresh tokens are random strings that it stores.

It reads JWT_SECRET, TOKEN_SECONDS and PORT from the environment. /refusals lists the bearer tokens that it refused.
With NO_REFRESH set, its tokens simply expire.
"""

import hashlib
import os
import secrets
import time
from datetime import UTC, datetime, timedelta
from typing import Annotated

import jwt
import uvicorn
from fastapi import Body, Depends, FastAPI, HTTPException, Request
from fastapi.security import OAuth2PasswordBearer, OAuth2PasswordRequestForm
from pydantic import BaseModel

SECRET_KEY = os.environ["JWT_SECRET"]
ALGORITHM = "HS256"
TOKEN_LIFETIME = timedelta(seconds=int(os.environ["TOKEN_SECONDS"]))
HAS_REFRESH = "NO_REFRESH" not in os.environ


class User(BaseModel):
    username: str
    role: str
    disabled: bool = False
    password_changed_at: float | None = None


class StoredUser(User):
    hashed_password: str


class NewUser(User):
    password: str


class UserUpdate(BaseModel):
    role: str | None = None
    disabled: bool | None = None
    password: str | None = None


class Token(BaseModel):
    access_token: str
    refresh_token: str | None = None
    token_type: str = "bearer"


def hash_password(password: str) -> str:
    """Cheap, for the tests."""
    return hashlib.sha256(password.encode()).hexdigest()


users = {"staff": StoredUser(username="staff", role="staff", hashed_password=hash_password("staff-password"))}
refresh_tokens: dict[str, str] = {}
refusals = []

app = FastAPI()
oauth2_scheme = OAuth2PasswordBearer(tokenUrl="token")


@app.middleware("http")
async def record_refusals(request: Request, call_next):
    response = await call_next(request)
    if response.status_code in (401, 403) and "Authorization" in request.headers:
        token = request.headers["Authorization"].removeprefix("Bearer ")
        refusals.append({"token": token, "path": request.url.path, "status": response.status_code, "at": time.time()})
    return response


def set_password(user: StoredUser, password: str) -> None:
    user.hashed_password, user.password_changed_at = hash_password(password), time.time()


def unauthorized(detail: str) -> HTTPException:
    return HTTPException(401, detail, headers={"WWW-Authenticate": "Bearer"})


def create_access_token(user: User) -> str:
    claims = {"sub": user.username, "role": user.role, "exp": datetime.now(UTC) + TOKEN_LIFETIME}
    return jwt.encode(claims, SECRET_KEY, algorithm=ALGORITHM)


async def get_claims(token: Annotated[str, Depends(oauth2_scheme)]) -> dict:
    try:
        return jwt.decode(token, SECRET_KEY, algorithms=[ALGORITHM])
    except jwt.InvalidTokenError as error:
        raise unauthorized("The token is not valid") from error


Claims = Annotated[dict, Depends(get_claims)]


async def get_active_user(claims: Claims) -> StoredUser:
    user = users.get(claims.get("sub"))
    if user is None:
        raise unauthorized("The token is not valid")
    if user.disabled:
        raise HTTPException(403, "The account is disabled")
    return user


ActiveUser = Annotated[StoredUser, Depends(get_active_user)]


async def require_staff(user: ActiveUser) -> None:
    if user.role != "staff":
        raise HTTPException(403, "For staff only")


@app.post("/token", response_model_exclude_none=True)
async def log_in(form: Annotated[OAuth2PasswordRequestForm, Depends()]) -> Token:
    user = users.get(form.username)
    if user is None or user.disabled or user.hashed_password != hash_password(form.password):
        raise unauthorized("Wrong username or password")
    if not HAS_REFRESH:
        return Token(access_token=create_access_token(user))
    refresh_token = secrets.token_urlsafe()
    refresh_tokens[refresh_token] = user.username
    return Token(access_token=create_access_token(user), refresh_token=refresh_token)


@app.post("/refresh")
async def refresh(refresh_token: Annotated[str, Body(embed=True)]) -> Token:
    user = users.get(refresh_tokens.get(refresh_token))
    if user is None or user.disabled:
        raise unauthorized("The refresh token is not valid")
    return Token(access_token=create_access_token(user), refresh_token=refresh_token)


@app.post("/logout", status_code=204)
async def log_out(refresh_token: Annotated[str | None, Body(embed=True)] = None) -> None:
    refresh_tokens.pop(refresh_token, None)


@app.get("/users/me")
async def read_me(user: ActiveUser) -> User:
    return user


@app.post("/users/me/password", status_code=204)
async def change_password(
    user: ActiveUser, old_password: Annotated[str, Body()], new_password: Annotated[str, Body()]
) -> None:
    if user.hashed_password != hash_password(old_password):
        raise HTTPException(400, "Wrong password")
    set_password(user, new_password)


@app.get("/reports")
async def read_reports(claims: Claims) -> dict:
    if claims.get("role") != "admin":
        raise HTTPException(403, "For admins only")
    return {"reports": []}


@app.post("/users", status_code=201, dependencies=[Depends(require_staff)])
async def create_user(new: NewUser) -> dict:
    users[new.username] = StoredUser(**new.model_dump(), hashed_password=hash_password(new.password))
    return {"id": new.username}


@app.patch("/users/{username}", dependencies=[Depends(require_staff)])
async def update_user(username: str, update: UserUpdate) -> User:
    if username not in users:
        raise HTTPException(404, "No such user")
    users[username] = users[username].model_copy(update=update.model_dump(exclude_none=True, exclude={"password"}))
    if update.password:
        set_password(users[username], update.password)
    return users[username]


@app.get("/refusals")
async def read_refusals() -> list:
    return refusals


if __name__ == "__main__":
    uvicorn.run(app, host="127.0.0.1", port=int(os.environ["PORT"]))
