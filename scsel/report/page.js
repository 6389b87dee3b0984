// Sorting, links and printing, and what the map and the search share.

document.documentElement.className = "has-scripts";

const collator = new Intl.Collator("en", { numeric: true });

/** A cell's number, without separators or a "less than" sign. NaN if it is empty. */
function numberIn(cell) {
  return parseFloat(cell.textContent.replace(/[,<]/g, ""));
}

/** Sort a table by the column of `heading`, in the other direction at each click. */
function sortBy(heading) {
  const body = heading.closest("table").tBodies[0];
  const column = heading.cellIndex;
  const isAscending = heading.getAttribute("aria-sort") !== "ascending";
  const sign = isAscending ? 1 : -1;
  const byNumber = (a, b) => {
    const first = numberIn(a.cells[column]);
    const second = numberIn(b.cells[column]);
    return isNaN(first) - isNaN(second) || sign * (first - second) || 0; // empty cells go last
  };
  const byText = (a, b) =>
    sign * collator.compare(a.cells[column].textContent, b.cells[column].textContent);
  body.append(...[...body.rows].sort(heading.classList.contains("number") ? byNumber : byText));
  for (const other of heading.parentElement.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");
}

/** The typed array that was packed as base64. */
function unpack(text, Kind) {
  return new Kind(Uint8Array.from(atob(text), (character) => character.charCodeAt(0)).buffer);
}

/** An element whose text stays text. */
function element(tag, textContent, properties = {}) {
  return Object.assign(document.createElement(tag), { textContent }, properties);
}

const clusterNames = data.map.colourings[0].names;

function linkTo(cluster) {
  return element("a", clusterNames[cluster], { href: `#cluster-${cluster}` });
}

/** Open the panel that an address points to. */
function openPanel(hash) {
  const panel = document.getElementById(hash.slice(1));
  if (panel?.tagName === "DETAILS") panel.open = true;
}

const unsort = document.getElementById("unsort");
const firstOrder = [...document.querySelectorAll("#overview tbody tr")];
unsort?.addEventListener("click", () => {
  document.querySelector("#overview tbody").append(...firstOrder);
  document.querySelector("#overview [aria-sort]").removeAttribute("aria-sort");
  unsort.hidden = true;
});

document.addEventListener("click", (event) => {
  const heading = event.target.closest("th");
  if (heading?.querySelector("button")) {
    sortBy(heading);
    if (heading.closest("#overview")) unsort.hidden = false;
  }
  openPanel(event.target.closest("a")?.hash ?? "");
});
addEventListener("hashchange", () => openPanel(location.hash));
openPanel(location.hash);

document.getElementById("copy-methods").addEventListener("click", async () => {
  const parts = [...document.querySelectorAll("#methods > p:first-of-type, #methods li")];
  const status = document.getElementById("copied");
  try {
    await navigator.clipboard.writeText(parts.map((part) => part.textContent).join("\n\n"));
    status.textContent = "Copied.";
  } catch {
    getSelection().setBaseAndExtent(parts[0], 0, parts.at(-1), 1);
    status.textContent = "The browser refused. The text is selected, for you to copy.";
  }
});

let closedBeforePrinting = [];
addEventListener("beforeprint", () => {
  closedBeforePrinting = [...document.querySelectorAll("details:not([open])")];
  for (const details of closedBeforePrinting) details.open = true;
});
addEventListener("afterprint", () => {
  for (const details of closedBeforePrinting) details.open = false;
});
