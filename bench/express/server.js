// `node server.js hmac|rsa` serves POST / on a free loopback port, which it prints. The key is in KEY.
const crypto = require("node:crypto");
const express = require("express");

const checks = {
  hmac(text) {
    const key = crypto.createSecretKey(text, "utf8");
    return (request) => {
      const expected = crypto.createHmac("sha256", key).update(request.body).digest();
      const given = Buffer.from(request.get("x-transfaar-signature") ?? "", "hex");
      return given.length === expected.length && crypto.timingSafeEqual(given, expected);
    };
  },
  rsa(text) {
    const key = crypto.createPublicKey(text);
    return (request) =>
      crypto.verify("sha256", request.body, key, Buffer.from(request.get("x-webhook-signature") ?? "", "base64"));
  },
};
const isAuthentic = checks[process.argv[2]](process.env.KEY);

const app = express().disable("x-powered-by").disable("etag");
app.post("/", express.raw({ type: "application/json" }), (request, response) => {
  if (request.socket.remoteAddress !== "127.0.0.1") return response.status(403).end();
  if (!isAuthentic(request)) return response.status(401).end();
  response.status(typeof JSON.parse(request.body) === "object" ? 200 : 500).end();
});
const server = app.listen(0, "127.0.0.1", () => console.log(server.address().port));
