// What the stories' requests have in common.

/** @param {string} scheme */
export const loginPath = (scheme) => (scheme === "sliding" ? "/login" : `/login/${scheme}`);

/** @param {Record<string, string>} fields */
export const post = (fields) => ({ method: "POST", body: new URLSearchParams(fields) });

/** @param {string} token */
export const bearer = (token) => ({ Authorization: `Bearer ${token}` });

/**
 * With a number, so that two copies of the page do not log each other out.
 * @param {string} name
 */
export const newUser = (name) => `${name}-${Math.floor(Math.random() * 9000) + 1000}`;

/** @param {Promise<Response>} call */
export async function succeed(call) {
  const response = await call;
  if (!response.ok) throw new Error((await response.json()).error_description);
  return response;
}
