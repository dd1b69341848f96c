// Copying text, and printing.
(() => {
  "use strict";
  for (const button of document.querySelectorAll("[data-copies]")) {
    button.addEventListener("click", async () => {
      const text = document.getElementById(button.dataset.copies);
      getSelection().selectAllChildren(text);
      let said = "Copied.";
      try {
        await navigator.clipboard.writeText(text.textContent);
      } catch {
        said = "Selected. Press Ctrl+C or ⌘C to copy it."; // a page served over plain HTTP has no clipboard
      }
      button.nextElementSibling.textContent = said;
    });
  }

  const closed = [];
  addEventListener("beforeprint", () => {
    closed.push(...document.querySelectorAll("details:not([open])"));
    for (const each of closed) each.open = true;
  });
  addEventListener("afterprint", () => {
    for (const each of closed.splice(0)) each.open = false;
  });
})();
