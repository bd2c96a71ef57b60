// Finds a bus, unit or branch by its name or number: "30", "unit 4", "dale mine", "12-18".

import { byId, make } from "../dom.js";
import { follow, show, store } from "../store.js";

const MOST_MATCHES = 9;
const [input, list] = [byId("search"), byId("matches")];
let entries = null;
let matches = [];
let current = 0;

const words = (text) =>
  text.normalize("NFKD").replace(/\p{M}/gu, "").toLowerCase().split(/[^\p{L}\p{N}]+/u).filter(Boolean);

function index(grid) {
  const synonyms = { bus: "", gen: "gen generator", branch: "line" };
  return ["bus", "gen", "branch"].flatMap((element) =>
    Array.from(grid.tables[element].id, (id, row) => {
      const place = { element, row };
      const ends = element === "branch" ? grid.ends(place).map((bus) => grid.buses.id[bus]).join(" ") : "";
      const text = `${grid.number(place)} ${synonyms[element]} ${grid.nameOf(place)} ${ends}`;
      return { place, id: String(id), text: ` ${words(text).join(" ")} ` };
    }),
  );
}

function find(query) {
  const wanted = words(query);
  if (!wanted.length || !store.grid) return [];
  entries ??= index(store.grid);
  const numbers = wanted.filter((word) => /^\d+$/.test(word));
  // An element's own number ranks first, then whole words, then parts of words; buses lead each rank.
  const ranks = [[], [], []];
  for (const { place, id, text } of entries) {
    if (!wanted.every((word) => text.includes(word))) continue;
    const whole = wanted.every((word) => text.includes(` ${word} `));
    ranks[!whole ? 2 : numbers.length === 1 && numbers[0] === id ? 0 : 1].push(place);
  }
  return ranks.flat().slice(0, MOST_MATCHES);
}

function choose(place) {
  input.value = "";
  offer([]);
  show(place);
  byId("diagram").focus();
}

function offer(places, chosen = 0) {
  [matches, current] = [places, chosen];
  const options = places.map((place, k) => {
    const option = make("div", "", make("span", "", store.grid.nameOf(place)), make("span", "note", store.grid.number(place)));
    Object.assign(option, { id: `match-${k}`, role: "option", ariaSelected: String(k === current) });
    option.addEventListener("pointerdown", (event) => {
      event.preventDefault();
      choose(place);
    });
    return option;
  });
  list.replaceChildren(...(options.length ? options : [make("div", "note", "Nothing by that name or number")]));
  list.hidden = !input.value.trim();
  input.ariaExpanded = String(!list.hidden);
  input.setAttribute("aria-activedescendant", options[current]?.id ?? "");
}

function onKey(event) {
  const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
  if (step && matches.length) offer(matches, (current + step + matches.length) % matches.length);
  else if (event.key === "Enter" && matches.length) choose(matches[current]);
  else if (event.key === "Escape") {
    input.value = "";
    input.blur();
  } else return;
  event.preventDefault();
  event.stopPropagation();
}

export function startSearch() {
  for (const event of ["input", "focus"]) input.addEventListener(event, () => offer(find(input.value)));
  input.addEventListener("keydown", onKey);
  input.addEventListener("blur", () => {
    list.hidden = true;
    input.ariaExpanded = "false";
  });
  follow(["grid"], () => {
    entries = null;
    offer(find(input.value));
  });
}
