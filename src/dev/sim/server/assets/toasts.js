// The toasts that the app shows through the dashboard.
import { byId, fromTemplate, partOf } from "./control.js";

const TIMEOUT_MS = 6000;
/** @type {Record<string, string>} */
const TONES = { success: "good", warning: "warn", error: "bad" };

/**
 * @typedef {object} Toast
 * @property {string} message
 * @property {string} [type]
 * @property {"normal" | "none"} [timeout]
 * @property {{text: string, removeToastOnClick?: boolean, onClick?: () => void}} [action]
 * @property {() => void} [onCloseClick]
 * @property {() => void} [onToastSeen]
 */

/** @param {Toast} config */
export function showToast({ message, type = "standard", timeout, action, onCloseClick, onToastSeen }) {
  const toast = fromTemplate("toast");
  const remove = () => toast.remove();
  if (Object.hasOwn(TONES, type)) toast.classList.add(TONES[type]);
  partOf(toast, "span").textContent = message;

  const button = partOf(toast, ".action");
  button.hidden = !action;
  button.textContent = action?.text ?? "";
  button.onclick = () => {
    action?.onClick?.();
    if (action?.removeToastOnClick) remove();
  };
  partOf(toast, ".close").onclick = () => {
    onCloseClick?.();
    remove();
  };

  byId("toasts").append(toast);
  onToastSeen?.();
  if (timeout !== "none") setTimeout(remove, TIMEOUT_MS);
  return { remove };
}
