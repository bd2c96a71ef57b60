// The limits that hold the optimum back, the costliest first, each with what easing it would save.

import { byId, setText } from "../dom.js";
import { brief, capital, number, quantity } from "../format.js";
import { follow, isSelected, show, store } from "../store.js";
import { Rows, textRow } from "./rows.js";

const QUANTITIES = { voltage: "V", power: "P", reactive: "Q", overload: "Flow" };

function texts(limit) {
  const { grid, state } = store;
  const [what, side] = limit.kind.split("_");
  const isFloor = side === "low" || (what === "angle" && limit.limit < 0);
  // No step saves more than all there is to pay: such a price is a penalty's, and would mislead as money.
  const isPenalty = state.violations.length > 0 && limit.price > Math.abs(state.objective);
  return [
    grid.nameOf(grid.locate(limit)),
    `${QUANTITIES[what] ?? capital(what)} ${isFloor ? "≥" : "≤"} ${quantity(limit.limit, limit.unit)}`,
    isPenalty ? "less excess" : `${brief(limit.price)} ${grid.worthUnit} per ${limit.per}`,
  ];
}

export function startBinding() {
  const place = (limit) => store.grid.locate(limit);
  const rows = new Rows(byId("binding-rows"), {
    key: ({ kind, element_id: id }) => `${kind} ${id}`,
    build: () => textRow(["", "", ""], texts, (limit) => isSelected(place(limit))),
    open: (limit) => show(place(limit)),
  });
  follow(["state", "selection"], () => {
    const { binding = [], binding_count: all = 0 } = store.state ?? {};
    rows.show(binding, store.state ? "No limit binds" : "No solution");
    const notes = [
      all > binding.length && `The costliest ${number(binding.length)} of ${number(all)}.`,
      store.state?.violations.length && "Savings include the penalty of what is exceeded.",
    ];
    setText(byId("binding-note"), notes.filter(Boolean).join(" "));
  });
}
