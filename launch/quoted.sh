# shellcheck shell=bash

# Prints its arguments as one command that any sh reads back as the same words.
quoted() {
  local word quote="'\\''"
  for word in "$@"; do
    if [[ $word =~ ^[[:alnum:]_./:=,@+-]+$ ]]; then
      printf '%s ' "$word"
    else
      word=${word//\'/"$quote"} # Within double quotes, bash 3.2 would keep the inner ones.
      printf "'%s' " "$word"
    fi
  done
  echo
}
