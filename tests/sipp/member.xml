<?xml version="1.0" encoding="UTF-8"?>
<!-- Takes one notification or receipt, whose alert-ind must equal the variable "expected". -->
<scenario name="member">
  <Global variables="expected"/>
  <recv request="MESSAGE">
    <action>
      <ereg search_in="hdr" header="P-Asserted-Identity:" regexp="sip:controlling@example.org" check_it="true" assign_to="seen"/>
      <ereg search_in="body" regexp="sip:alice@example.org" check_it="true" assign_to="seen"/>
      <ereg search_in="body" regexp="alert-ind type=.Normal...mcpttBoolean.(true|false)" check_it="true" assign_to="seen,stands"/>
      <strcmp variable="stands" variable2="expected" check_it="true"/>
    </action>
  </recv>
  <send><![CDATA[
    SIP/2.0 200 OK
    [last_Via:]
    [last_From:]
    [last_To:];tag=[pid]
    [last_Call-ID:]
    [last_CSeq:]
    Content-Length: 0

  ]]></send>
</scenario>
