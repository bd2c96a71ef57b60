// The limits that hold the optimum back, each with its shadow price: what easing it would save.
// With security enforced, some are limits after an outage.

import { byId, setText } from "../dom.js";
import { brief, capital, number, quantity } from "../format.js";
import { chooseOutage } from "../outage.js";
import { follow, isSelected, showAsItIs, store } from "../store.js";
import { Rows, textRow } from "./rows.js";

const QUANTITIES = { voltage: "V", power: "P", reactive: "Q", overload: "Flow", interface: "Flow" };
const NOUNS = { interface: "Interface", dc_line: "DC line" }; // of what has no place in the diagram

function texts(limit) {
  const { grid } = store;
  const [what, side] = limit.kind.split("_");
  const isFloor = side === "low" || (what === "angle" && limit.limit < 0);
  const place = grid.locate(limit);
  return [
    place ? grid.nameOf(place) : `${NOUNS[limit.element]} ${limit.element_id}`,
    `${QUANTITIES[what] ?? capital(what)} ${isFloor ? "≥" : "≤"} ${quantity(limit.limit, limit.unit)}`,
    `${brief(limit.price)} ${grid.worthUnit} per ${limit.per}`,
  ];
}

const place = (limit) => store.grid.locate(limit);
const outageText = ({ outage }) => store.security.worst.find(({ name }) => name === outage)?.text ?? outage;

function build() {
  const isCurrent = (limit) => Boolean(place(limit)) && isSelected(place(limit)) && limit.outage === store.outage?.name;
  const { element, fill } = textRow(["", "", ""], texts, isCurrent);
  return {
    element,
    fill(limit) {
      fill(limit);
      if (limit.outage) element.dataset.when = `after the loss of ${outageText(limit)}`;
    },
  };
}

function open(limit) {
  if (limit.outage) chooseOutage(limit.outage, outageText(limit), { about: limit });
  else if (place(limit)) showAsItIs(place(limit));
}

export function startBinding() {
  const rows = new Rows(byId("binding-rows"), {
    key: ({ kind, element_id: id, outage }) => `${kind} ${id} ${outage}`,
    build,
    open,
  });
  rows.sortBy(byId("binding-heading"), {
    Element: (limit) => texts(limit)[0],
    Limit: (limit) => texts(limit)[1].replaceAll(",", ""),
    "Shadow price": ({ price }) => price,
  });
  follow(["state", "security", "outage", "selection"], () => {
    const { binding = [], binding_count: all = 0 } = store.state ?? {};
    const pairs = (store.state && store.security?.binding) || [];
    rows.show([...binding, ...pairs].sort((a, b) => b.price - a.price), store.state ? "No limit binds" : "No solution");
    const notes = [
      all > binding.length && `The ${number(binding.length)} of highest price, of ${number(all)}.`,
      store.state?.violations.length && "Prices include the penalties of what cannot hold.",
    ];
    setText(byId("binding-note"), notes.filter(Boolean).join(" "));
  });
}
