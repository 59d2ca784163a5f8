// Replay a trace with ns-3's UdpTraceClient over the simulated loopback, and print each packet's time and size.
// Built and run by consumers.py.
#include "ns3/applications-module.h"
#include "ns3/core-module.h"
#include "ns3/internet-module.h"

#include <iostream>

using namespace ns3;

static void Received(Ptr<const Packet> packet, const Address&) {
    std::cout << Simulator::Now().GetMilliSeconds() << " " << packet->GetSize() << "\n";
}

int main(int, char** argv) {
    NodeContainer node(1);
    InternetStackHelper().Install(node);

    PacketSinkHelper sink("ns3::UdpSocketFactory", InetSocketAddress(Ipv4Address::GetAny(), 5000));
    sink.Install(node).Get(0)->TraceConnectWithoutContext("Rx", MakeCallback(&Received));

    UdpTraceClientHelper client(Ipv4Address::GetLoopback(), 5000, argv[1]);
    client.SetAttribute("MaxPacketSize", UintegerValue(1472));
    client.SetAttribute("TraceLoop", BooleanValue(false));
    client.Install(node);

    Simulator::Run();
    Simulator::Destroy();
}
