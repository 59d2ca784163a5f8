#!/usr/bin/env bash
# Record what an OpenArena server sends to two clients, each of which follows a bot, and write the two bundled traces.
#
# usage: experiments/record_openarena.sh [SECONDS [FOLDER]]
# needs: Debian's openarena, openarena-server, xvfb, libgl1-mesa-dri, tshark and iproute2
set -euo pipefail

seconds=${1:-600}
folder=${2:-"$(dirname "$0")/../jtraffic/data"}

# The game contacts master servers if it can, so it gets a network that holds nothing but loopback.
if [[ -z ${INSIDE_NAMESPACE:-} ]]; then
    INSIDE_NAMESPACE=1 exec unshare --map-root-user --net "$0" "$seconds" "$folder"
fi
ip link set lo up

scratch=$(mktemp -d)
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT

HOME=$scratch/server /usr/games/openarena-server +set dedicated 1 +set net_ip 127.0.0.1 +set net_enabled 1 \
    +set sv_fps 25 +set fraglimit 0 +set timelimit 0 +set bot_enable 1 +set sv_pure 0 +map oa_dm1 \
    +addbot Sarge 3 +addbot Major 3 +addbot Grism 3 +addbot Kyonshi 3 </dev/null >"$scratch/server.log" 2>&1 &
Xvfb -displayfd 3 -nolisten tcp -screen 0 640x480x24 3>"$scratch/display" 2>/dev/null &
sleep 8

for player in 1 2; do
    mkdir -p "$scratch/$player/.openarena/baseoa"
    echo "set activeAction \"team spectator; wait 200; follow $((player - 1))\"" \
        >"$scratch/$player/.openarena/baseoa/autoexec.cfg"
    HOME=$scratch/$player DISPLAY=:$(cat "$scratch/display") /usr/games/openarena +set net_enabled 1 \
        +set net_port $((27960 + player)) +set name "player$player" +set s_initsound 0 +set r_mode 3 \
        +set r_fullscreen 0 +set r_norefresh 1 +set com_maxfps 30 +set snaps 25 +set rate 25000 \
        +connect 127.0.0.1 </dev/null >"$scratch/client$player.log" 2>&1 &
done
sleep 45 # loading the map is not play

tshark -q -i lo -f "udp src port 27960" -a "duration:$seconds" -w "$scratch/game.pcapng"
tshark -r "$scratch/game.pcapng" -T fields -e frame.time_relative -e udp.dstport -e frame.len >"$scratch/packets"

awk 'BEGIN { print "time,size" } $2 == 27961 { printf "%.6f,%d\n", $1, $3 }' "$scratch/packets" |
    gzip -9n >"$folder/openarena.csv.gz"
# The server writes to its clients in turn, so a frame is one packet to each, less than half a frame apart.
awk 'BEGIN { print "time,player1,player2" }
     NR > 1 && $2 != port && $1 - time < 0.02 {
         printf "%.6f,%d,%d\n", time, port == 27961 ? size : $3, port == 27961 ? $3 : size
         time = -1; next
     }
     { time = $1; port = $2; size = $3 }' "$scratch/packets" | gzip -9n >"$folder/openarena-players.csv.gz"
