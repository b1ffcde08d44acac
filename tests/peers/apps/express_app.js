// An Express API with jsonwebtoken: a blacklist for logout, and a refresh token in an HttpOnly cookie.
// It reads JWT_SECRET, REFRESH_SECRET, TOKEN_SECONDS and PORT from the environment.
// /refusals lists the bearer tokens that it refused.

import { createHash } from "node:crypto";

import cookieParser from "cookie-parser";
import express from "express";
import jwt from "jsonwebtoken";

const { JWT_SECRET, REFRESH_SECRET, TOKEN_SECONDS, PORT } = process.env;

// Cheap, for the tests.
const hash = (password) => createHash("sha256").update(password).digest("hex");

const users = new Map([["staff", { username: "staff", role: "staff", passwordHash: hash("staff-password") }]]);
const refreshTokens = new Set();
const blacklist = new Set();
const refusals = [];

const bearerToken = (req) => req.headers.authorization?.split(" ")[1];

function signAccessToken(user) {
  return jwt.sign({ sub: user.username, role: user.role }, JWT_SECRET, { expiresIn: Number(TOKEN_SECONDS) });
}

function setPassword(user, password) {
  user.passwordHash = hash(password);
  user.passwordChangedAt = Math.floor(Date.now() / 1000);
}

function authenticate(req, res, next) {
  const token = bearerToken(req);
  if (blacklist.has(token)) return res.status(401).json({ message: "You have logged out" });
  jwt.verify(token, JWT_SECRET, (error, claims) => {
    if (error) return res.status(401).json({ message: error.message });
    req.claims = claims;
    next();
  });
}

function authenticateRefreshCookie(req, res, next) {
  const token = req.cookies.refreshToken;
  if (!refreshTokens.has(token)) return res.status(401).json({ message: "Unknown refresh token" });
  jwt.verify(token, REFRESH_SECRET, (error, claims) => {
    if (error) return res.status(401).json({ message: error.message });
    req.claims = claims;
    next();
  });
}

function loadUser(req, res, next) {
  req.user = users.get(req.claims.sub);
  if (!req.user) return res.status(401).json({ message: "No such user" });
  if (req.user.disabled) return res.status(403).json({ message: "The account is disabled" });
  if (req.claims.iat < req.user.passwordChangedAt) return res.status(401).json({ message: "The password has changed" });
  next();
}

const requireRole = (role) => (req, res, next) =>
  req.claims.role === role ? next() : res.status(403).json({ message: `For the role ${role} only` });

const app = express();
app.use(express.json(), cookieParser());

app.use((req, res, next) => {
  res.on("finish", () => {
    const token = bearerToken(req);
    if (token && [401, 403].includes(res.statusCode)) {
      refusals.push({ token, path: req.path, status: res.statusCode, at: Date.now() / 1000 });
    }
  });
  next();
});

app.post("/login", (req, res) => {
  const user = users.get(req.body.username);
  if (!user || user.disabled || user.passwordHash !== hash(req.body.password)) {
    return res.status(401).json({ message: "Wrong username or password" });
  }
  const refreshToken = jwt.sign({ sub: user.username }, REFRESH_SECRET, { expiresIn: "7d" });
  refreshTokens.add(refreshToken);
  res.cookie("refreshToken", refreshToken, { httpOnly: true, sameSite: "strict" });
  res.json({ accessToken: signAccessToken(user) });
});

app.post("/refresh", authenticateRefreshCookie, loadUser, (req, res) => {
  res.json({ accessToken: signAccessToken(req.user) });
});

app.post("/logout", authenticate, (req, res) => {
  blacklist.add(bearerToken(req));
  refreshTokens.delete(req.cookies.refreshToken);
  res.clearCookie("refreshToken").sendStatus(204);
});

app.get("/me", authenticate, loadUser, (req, res) => {
  res.json({ username: req.user.username, role: req.user.role });
});

app.post("/password", authenticate, loadUser, (req, res) => {
  if (req.user.passwordHash !== hash(req.body.old_password)) return res.status(400).json({ message: "Wrong password" });
  setPassword(req.user, req.body.new_password);
  res.json({ message: "Log in again with the new password" });
});

app.get("/reports", authenticate, requireRole("admin"), (req, res) => res.json({ reports: [] }));

app.post("/users", authenticate, requireRole("staff"), (req, res) => {
  const { username, role, password } = req.body;
  users.set(username, { username, role, passwordHash: hash(password) });
  res.status(201).json({ id: username });
});

app.patch("/users/:username", authenticate, requireRole("staff"), (req, res) => {
  const user = users.get(req.params.username);
  if (!user) return res.status(404).json({ message: "No such user" });
  user.role = req.body.role ?? user.role;
  user.disabled = req.body.disabled ?? user.disabled;
  if (req.body.password) setPassword(user, req.body.password);
  res.json({ id: user.username });
});

app.get("/refusals", (req, res) => res.json(refusals));

app.listen(Number(PORT), "127.0.0.1", (error) => {
  if (error) throw error;
});
