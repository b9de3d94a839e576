// Requests to the broker, under the token that is in use.

let underToken = new AbortController();

/** A problem document from the broker. */
export class Problem extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(status === 401 ? `${detail}. Enter a token at the top of the page.` : detail);
    this.status = status;
  }
}

/**
 * Ends the requests that were made under the last token.
 * @param {string} token
 */
export function useToken(token) {
  underToken.abort();
  underToken = new AbortController();
  sessionStorage.setItem("token", token);
}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<Response>}
 */
export async function request(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token ? { Authorization: `Bearer ${token}` } : {}) };
  const signal = AbortSignal.any([underToken.signal, ...(options.signal ? [options.signal] : [])]);
  const response = await fetch(`v1/${path}`, { ...options, headers, signal, cache: "no-store" });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ detail: response.statusText }));
  throw new Problem(response.status, problem.detail);
}

/**
 * @template T
 * @param {string} path
 * @param {string} [method]
 * @param {object} [body]
 * @returns {Promise<T>}
 */
export async function call(path, method = "GET", body = undefined) {
  return (await request(path, { method, body: body && JSON.stringify(body) })).json();
}

/**
 * Reads what the broker should know at once, so that a hung one is noticed.
 * @template T
 * @param {string} path
 * @returns {Promise<T>}
 */
export async function poll(path) {
  return (await request(path, { signal: AbortSignal.timeout(8000) })).json();
}

/**
 * @param {Record<string, string>} fields
 * @returns {URLSearchParams} those that are filled in
 */
export function parameters(fields) {
  return new URLSearchParams(Object.entries(fields).filter(([, value]) => value));
}
