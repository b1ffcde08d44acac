// The list of what happened, newest first.
import { find, make } from "./dom.js";

/**
 * @param {"good" | "warn" | "bad" | ""} tone
 * @param {string} text
 */
export function tell(tone, text) {
  const time = make("time", "", new Date().toLocaleTimeString(undefined, { hour12: false }));
  const timeline = find("timeline", HTMLElement);
  timeline.prepend(make("li", tone, time, make("span", "", text)));
  timeline.children[200]?.remove();
}
