# shellcheck shell=bash

# Prints its arguments as one command that any sh reads back as the same words.
quoted() {
  local word quote="'\\''"
  for word in "$@"; do
    if [[ $word =~ ^[[:alnum:]_./:=,@+-]+$ ]]; then
      printf '%s ' "$word"
    else
      printf "'%s' " "${word//\'/"$quote"}"
    fi
  done
  echo
}
