// Keeps the work list fresh, unless someone is typing or has unfolded something.
"use strict";

setInterval(() => {
  const isTyping = [...document.querySelectorAll("input")].some(
    (input) => input === document.activeElement || input.value !== input.defaultValue,
  );
  if (!(isTyping || document.hidden || document.querySelector("details[open]"))) location.reload();
}, 30_000);
