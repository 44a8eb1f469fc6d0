# A broker, a coordinator and four sites. Run ./setup.sh first; see docs/deployment.md.
# No port is published. Each member shares a network with the broker and with nobody else.
version: "3.8"

x-locked-down: &locked-down
  user: "${DISAH_USER:?run setup.sh first}"
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

x-member: &member
  <<: *locked-down
  image: disah
  build: {context: .., dockerfile: docker/Dockerfile}
  read_only: true
  tmpfs: [/tmp]
  depends_on: [broker]
  command: [site, run]

services:
  broker:
    <<: *locked-down
    image: rabbitmq:4.1
    hostname: broker
    environment:
      RABBITMQ_CONFIG_FILE: /etc/disah-broker/rabbitmq.conf
      RABBITMQ_ENABLED_PLUGINS_FILE: /etc/disah-broker/enabled_plugins
    sysctls: {net.ipv4.ip_forward: 0}
    volumes: ["./state/broker:/etc/disah-broker:ro", "./state/queues:/var/lib/rabbitmq"]
    networks: [university, gbsg, rotterdam-a, rotterdam-b, rotterdam-c]

  university:
    <<: *member
    command: [study, run, --stay]
    volumes: ["./state/university:/member"]
    networks: [university]

  gbsg:
    <<: *member
    volumes: ["./state/gbsg:/member"]
    networks: [gbsg]

  rotterdam-a:
    <<: *member
    volumes: ["./state/rotterdam-a:/member"]
    networks: [rotterdam-a]

  rotterdam-b:
    <<: *member
    volumes: ["./state/rotterdam-b:/member"]
    networks: [rotterdam-b]

  rotterdam-c:
    <<: *member
    volumes: ["./state/rotterdam-c:/member"]
    networks: [rotterdam-c]

networks:
  university: {internal: true}
  gbsg: {internal: true}
  rotterdam-a: {internal: true}
  rotterdam-b: {internal: true}
  rotterdam-c: {internal: true}
